<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model name="burkina">
    <annotation>
      <drugjax xmlns="urn:drugjax:model:1">{&quot;time_unit&quot;: &quot;year&quot;, &quot;citation&quot;: &quot;Ou\u00e9draogo, Siemde, Sawadogo and Kiemtor\u00e9, Int. J. Anal. Appl. 23 (2025) 12, doi:10.28924/2291-8639-23-2025-12&quot;, &quot;population&quot;: 13407908, &quot;names&quot;: {}, &quot;flows&quot;: {}, &quot;users&quot;: [&quot;E&quot;, &quot;Co&quot;, &quot;Cr&quot;, &quot;T&quot;], &quot;new&quot;: [&quot;born_exposed&quot;, &quot;exposure&quot;, &quot;aware_exposure&quot;], &quot;parameters&quot;: {&quot;lambda1&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;birth rate of occasional users&quot;}, &quot;lambda2&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;birth rate of regular users&quot;}, &quot;lambda3&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;birth rate of users in treatment&quot;}, &quot;mu&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;natural death rate&quot;}, &quot;b1&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;contact rate with occasional users&quot;}, &quot;b2&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;contact rate with regular users&quot;}, &quot;b3&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;contact rate with users in treatment&quot;}, &quot;rho&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;rate at which campaigns make people aware&quot;}, &quot;xi&quot;: {&quot;range&quot;: [0.0, 1.0], &quot;about&quot;: &quot;susceptibility of the aware, relative to others&quot;}, &quot;alpha&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;rate at which the exposed start to use&quot;}, &quot;delta1&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;drug-related death rate of occasional users&quot;}, &quot;delta2&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;drug-related death rate of regular users&quot;}, &quot;delta3&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;drug-related death rate in treatment&quot;}, &quot;epsilon&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;rate at which the recovered become susceptible&quot;}, &quot;theta1&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;rate of moving from occasional to regular use&quot;}, &quot;theta2&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;rate at which occasional users quit&quot;}, &quot;k1&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;relapse rate from treatment to occasional use&quot;}, &quot;k2&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;relapse rate from treatment to regular use&quot;}, &quot;k3&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;recovery rate in treatment&quot;}, &quot;gamma&quot;: {&quot;range&quot;: [0.0, Infinity], &quot;about&quot;: &quot;rate of leaving regular use&quot;}, &quot;eta&quot;: {&quot;range&quot;: [0.0, 1.0], &quot;about&quot;: &quot;share of those leaving regular use who are treated&quot;}}}</drugjax>
    </annotation>
    <listOfCompartments>
      <compartment id="population" size="1" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="S" name="susceptible" compartment="population" initialAmount="0.779999982100116" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="A" name="aware" compartment="population" initialAmount="0.0700000328164543" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="E" name="exposed" compartment="population" initialAmount="0.10000001491657" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="Co" name="occasional users" compartment="population" initialAmount="0.0319999958233604" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="Cr" name="regular users" compartment="population" initialAmount="0.00999999403337195" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="T" name="in treatment" compartment="population" initialAmount="0.00699997344850517" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="R" name="recovered" compartment="population" initialAmount="0.00100000686162226" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="lambda1" value="0.03" constant="true"/>
      <parameter id="lambda2" value="0.08" constant="true"/>
      <parameter id="lambda3" value="0.002" constant="true"/>
      <parameter id="mu" value="0.009" constant="true"/>
      <parameter id="b1" value="0.03" constant="true"/>
      <parameter id="b2" value="0.02" constant="true"/>
      <parameter id="b3" value="0.001" constant="true"/>
      <parameter id="rho" value="0.03" constant="true"/>
      <parameter id="xi" value="0.05" constant="true"/>
      <parameter id="alpha" value="0.07" constant="true"/>
      <parameter id="delta1" value="0.01636" constant="true"/>
      <parameter id="delta2" value="0.059" constant="true"/>
      <parameter id="delta3" value="0.01636" constant="true"/>
      <parameter id="epsilon" value="0.008" constant="true"/>
      <parameter id="theta1" value="0.05" constant="true"/>
      <parameter id="theta2" value="0.02" constant="true"/>
      <parameter id="k1" value="0.3" constant="true"/>
      <parameter id="k2" value="0.15" constant="true"/>
      <parameter id="k3" value="0.15" constant="true"/>
      <parameter id="gamma" value="0.01" constant="true"/>
      <parameter id="eta" value="0.9999" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="recruitment" reversible="false">
        <listOfProducts>
          <speciesReference species="S" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="Co"/>
          <modifierSpeciesReference species="Cr"/>
          <modifierSpeciesReference species="T"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <plus/>
              <ci> mu </ci>
              <apply>
                <times/>
                <ci> delta1 </ci>
                <ci> Co </ci>
              </apply>
              <apply>
                <times/>
                <ci> delta2 </ci>
                <ci> Cr </ci>
              </apply>
              <apply>
                <times/>
                <ci> delta3 </ci>
                <ci> T </ci>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="born_exposed" reversible="false">
        <listOfReactants>
          <speciesReference species="S" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="E" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="Co"/>
          <modifierSpeciesReference species="Cr"/>
          <modifierSpeciesReference species="T"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <plus/>
              <apply>
                <times/>
                <ci> lambda1 </ci>
                <ci> Co </ci>
              </apply>
              <apply>
                <times/>
                <ci> lambda2 </ci>
                <ci> Cr </ci>
              </apply>
              <apply>
                <times/>
                <ci> lambda3 </ci>
                <ci> T </ci>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="exposure" reversible="false">
        <listOfReactants>
          <speciesReference species="S" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="E" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="Co"/>
          <modifierSpeciesReference species="Cr"/>
          <modifierSpeciesReference species="T"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <apply>
                <plus/>
                <apply>
                  <times/>
                  <ci> b1 </ci>
                  <ci> Co </ci>
                </apply>
                <apply>
                  <times/>
                  <ci> b2 </ci>
                  <ci> Cr </ci>
                </apply>
                <apply>
                  <times/>
                  <ci> b3 </ci>
                  <ci> T </ci>
                </apply>
              </apply>
              <ci> S </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="aware_exposure" reversible="false">
        <listOfReactants>
          <speciesReference species="A" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="E" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="Co"/>
          <modifierSpeciesReference species="Cr"/>
          <modifierSpeciesReference species="T"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> xi </ci>
              <apply>
                <plus/>
                <apply>
                  <times/>
                  <ci> b1 </ci>
                  <ci> Co </ci>
                </apply>
                <apply>
                  <times/>
                  <ci> b2 </ci>
                  <ci> Cr </ci>
                </apply>
                <apply>
                  <times/>
                  <ci> b3 </ci>
                  <ci> T </ci>
                </apply>
              </apply>
              <ci> A </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="awareness" reversible="false">
        <listOfReactants>
          <speciesReference species="S" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="A" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> rho </ci>
              <ci> S </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="initiation" reversible="false">
        <listOfReactants>
          <speciesReference species="E" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Co" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> alpha </ci>
              <ci> E </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="escalation" reversible="false">
        <listOfReactants>
          <speciesReference species="Co" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cr" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> theta1 </ci>
              <ci> Co </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="occasional_recovery" reversible="false">
        <listOfReactants>
          <speciesReference species="Co" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="R" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> theta2 </ci>
              <ci> Co </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="treatment" reversible="false">
        <listOfReactants>
          <speciesReference species="Cr" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="T" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> gamma </ci>
              <ci> eta </ci>
              <ci> Cr </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="regular_recovery" reversible="false">
        <listOfReactants>
          <speciesReference species="Cr" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="R" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> gamma </ci>
              <apply>
                <minus/>
                <cn> 1 </cn>
                <ci> eta </ci>
              </apply>
              <ci> Cr </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="occasional_relapse" reversible="false">
        <listOfReactants>
          <speciesReference species="T" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Co" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k1 </ci>
              <ci> T </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="regular_relapse" reversible="false">
        <listOfReactants>
          <speciesReference species="T" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cr" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k2 </ci>
              <ci> T </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="treated_recovery" reversible="false">
        <listOfReactants>
          <speciesReference species="T" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="R" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k3 </ci>
              <ci> T </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="waning" reversible="false">
        <listOfReactants>
          <speciesReference species="R" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="S" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> epsilon </ci>
              <ci> R </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="occasional_drug_death" reversible="false">
        <listOfReactants>
          <speciesReference species="Co" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> delta1 </ci>
              <ci> Co </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="regular_drug_death" reversible="false">
        <listOfReactants>
          <speciesReference species="Cr" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> delta2 </ci>
              <ci> Cr </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="treated_drug_death" reversible="false">
        <listOfReactants>
          <speciesReference species="T" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> delta3 </ci>
              <ci> T </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="death_S" reversible="false">
        <listOfReactants>
          <speciesReference species="S" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> mu </ci>
              <ci> S </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="death_A" reversible="false">
        <listOfReactants>
          <speciesReference species="A" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> mu </ci>
              <ci> A </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="death_E" reversible="false">
        <listOfReactants>
          <speciesReference species="E" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> mu </ci>
              <ci> E </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="death_Co" reversible="false">
        <listOfReactants>
          <speciesReference species="Co" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> mu </ci>
              <ci> Co </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="death_Cr" reversible="false">
        <listOfReactants>
          <speciesReference species="Cr" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> mu </ci>
              <ci> Cr </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="death_T" reversible="false">
        <listOfReactants>
          <speciesReference species="T" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> mu </ci>
              <ci> T </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="death_R" reversible="false">
        <listOfReactants>
          <speciesReference species="R" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> mu </ci>
              <ci> R </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
