!> The barrier problem at one value of its parameter: the iterate, its merit, and how far it is from optimal.
module dynowrap_barrier_problem
   use dynowrap_kinds, only: wp
   use dynowrap_scales, only: scales_t
   use dynowrap_staged_constants, only: clearance, gap_weight, rounding, usual_loosening
   use dynowrap_staged_program, only: point_t, staged_program_t
   implicit none (type, external)
   private

   real(wp), parameter :: safe_product = 1.0e100_wp, safe_inverse = 1.0e-100_wp  !! Far from overflow and underflow.

   !> While `restoring` feasibility, the cost is the weighted square of the constraints' residuals and of the defects.
   !> Only the bounds stay constraints: with closed gaps, the iterate could not leave the trajectories that trap it.
   type, public :: barrier_problem_t
      type(point_t), allocatable :: point
      real(wp), allocatable :: costates(:, :), multipliers(:)
      type(scales_t) :: scales
      real(wp), allocatable :: constraint_sizes(:)
      real(wp) :: mu = 0
      real(wp) :: loosening = usual_loosening
      logical :: restoring = .false.
      real(wp) :: elasticity = 1  !! The squared relative residual that costs one half.
   contains
      procedure, non_overridable :: size_constraints, cost_weight, cost_size, gap, set_gap, is_clear
      procedure, non_overridable :: residuals, largest_defect, infeasibility, merit, errors
      procedure, non_overridable :: begin_restoring, gap_compliance, best_slacks, compliances, squared_misses
      procedure, non_overridable :: largest_miss, true_infeasibility
   end type barrier_problem_t

   !> All relative to the scales.
   type, public :: errors_t
      real(wp) :: stationarity = 0, feasibility = 0
      real(wp) :: complementarity = 0, centrality = 0  !! Of the products slack*multiplier from 0, and from mu.
   end type errors_t
contains
   pure subroutine size_constraints(self, program)
      class(barrier_problem_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program

      self%constraint_sizes = self%scales%rows(program%constraints%row(:program%constraints%n))
   end subroutine size_constraints

   pure real(wp) function cost_weight(self)
      class(barrier_problem_t), intent(in) :: self

      cost_weight = merge(0, 1, self%restoring)
   end function cost_weight

   pure real(wp) function cost_size(self)
      class(barrier_problem_t), intent(in) :: self

      cost_size = merge(1.0_wp, self%scales%cost, self%restoring)
   end function cost_size

   !> The duality gap on the central path, over the cost's size. Unlike mu, it means the same on every mesh.
   pure real(wp) function gap(self, program)
      class(barrier_problem_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program

      gap = self%mu*max(program%constraints%n_inequalities, 1)/self%cost_size()
   end function gap

   pure subroutine set_gap(self, program, share)
      class(barrier_problem_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      real(wp), intent(in) :: share

      self%mu = share*self%cost_size()/max(program%constraints%n_inequalities, 1)
   end subroutine set_gap

   !> Whether every inequality is far from its limit, so that the barrier has nothing to do.
   pure logical function is_clear(self, program)
      class(barrier_problem_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program
      integer :: c

      is_clear = .false.
      do c = 1, program%constraints%n_inequalities
         if (self%point%g(c) < clearance*self%scales%rows(program%constraints%row(c))) return
      end do
      is_clear = .true.
   end function is_clear

   !> What each constraint lacks of equalling its slack, which is zero for an equality.
   pure subroutine residuals(self, program, point, values)
      class(barrier_problem_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp), intent(out) :: values(program%constraints%n)

      associate (first => program%constraints%n_bounds + 1, last => program%constraints%n_inequalities)
         values = point%g - point%slacks
         values(first:last) = values(first:last) + self%loosening*self%constraint_sizes(first:last)
      end associate
   end subroutine residuals

   !> While restoring: the squared relative drift over the whole horizon that costs one half.
   pure real(wp) function gap_compliance(self)
      class(barrier_problem_t), intent(in) :: self

      gap_compliance = self%elasticity/gap_weight
   end function gap_compliance

   !> While restoring: the square of each defect that costs one half.
   pure function compliances(self, program)
      class(barrier_problem_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program
      real(wp) :: compliances(program%n_states, program%nodes - 1)

      call program%spread_over_steps(self%gap_compliance()*self%scales%w**2, compliances)
   end function compliances

   !> While restoring, the best slack for each value of an inequality is the root of a quadratic.
   pure function best_slacks(self, program, point) result(slacks)
      class(barrier_problem_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp) :: slacks(program%constraints%n_bounds + 1:program%constraints%n_inequalities), g, product, larger
      integer :: c

      do c = lbound(slacks, 1), ubound(slacks, 1)
         g = point%g(c) + self%loosening*self%constraint_sizes(c)
         product = self%mu*self%elasticity*self%constraint_sizes(c)**2
         larger = (abs(g) + sqrt(g**2 + 4*product))/2
         slacks(c) = merge(larger, product/larger, g > 0)
      end do
   end function best_slacks

   !> Weigh the restoration so that it starts from a cost of one half.
   pure subroutine begin_restoring(self, program)
      class(barrier_problem_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program

      associate (last => program%constraints%n_inequalities)
         self%point%slacks(:last) = max(self%point%g(:last), 0.0_wp)
      end associate
      self%elasticity = 1
      self%elasticity = max(self%squared_misses(program, self%point), epsilon(1.0_wp)**2)
   end subroutine begin_restoring

   !> Of any defects and residuals, relative to their sizes.
   pure real(wp) function largest_miss(self, program, defects, residuals) result(miss)
      class(barrier_problem_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program
      real(wp), intent(in) :: defects(:, :), residuals(:)
      integer :: k, i

      miss = max(maxval(abs(residuals)/self%constraint_sizes), 0.0_wp)
      do k = 2, program%nodes
         do i = 1, program%stages(k)%n_mapped
            miss = max(miss, abs(defects(i, k - 1))/self%scales%w(program%variables(i, k)))
         end do
      end do
   end function largest_miss

   !> Twice the cost of the restoration.
   pure real(wp) function squared_misses(self, program, point)
      class(barrier_problem_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp) :: values(program%constraints%n)

      call self%residuals(program, point, values)
      squared_misses = sum((values/self%constraint_sizes)**2)/self%elasticity &
                       + sum(point%defects**2/max(self%compliances(program), tiny(values)))
   end function squared_misses

   pure real(wp) function largest_defect(self, point)
      class(barrier_problem_t), intent(in) :: self
      type(point_t), intent(in) :: point

      largest_defect = max(0.0_wp, maxval(point%defect_peaks/self%scales%w(:size(point%defect_peaks))))
   end function largest_defect

   !> theta: the sum of the relative defects and residuals. The restoration has none.
   pure real(wp) function infeasibility(self, program, point)
      class(barrier_problem_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp) :: values(program%constraints%n)
      integer :: i

      infeasibility = 0
      if (self%restoring) return
      infeasibility = sum(point%defect_sums/self%scales%w(:size(point%defect_sums)))
      if (program%constraints%n == program%constraints%n_bounds) return
      call self%residuals(program, point, values)
      i = program%constraints%n_bounds + 1
      infeasibility = infeasibility + sum(abs(values(i:))/self%constraint_sizes(i:))
   end function infeasibility

   !> The sum of the relative defects and violations, whatever the slacks.
   pure real(wp) function true_infeasibility(self, program)
      class(barrier_problem_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program

      associate (g => self%point%g, sizes => self%constraint_sizes, last => program%constraints%n_inequalities)
         true_infeasibility = sum(self%point%defect_sums/self%scales%w(:size(self%point%defect_sums))) &
                              + sum(max(-g(:last), 0.0_wp)/sizes(:last)) + sum(abs(g(last + 1:))/sizes(last + 1:))
      end associate
   end function true_infeasibility

   !> phi: the relative cost with the barrier.
   pure real(wp) function merit(self, program, point)
      class(barrier_problem_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp) :: product, logarithm
      integer :: c

      ! One logarithm of a product is much cheaper than one of each slack.
      product = 1
      logarithm = 0
      do c = 1, program%constraints%n_inequalities
         product = product*(point%slacks(c)/self%constraint_sizes(c))
         if (product > safe_inverse .and. product < safe_product) cycle
         logarithm = logarithm + log(product)
         product = 1
      end do
      merit = point%cost
      if (self%restoring) merit = self%squared_misses(program, point)/2
      merit = (merit - self%mu*(logarithm + log(product)))/self%cost_size()
   end function merit

   !> The parts of the paper's E_mu. The program's derivatives must be those at the iterate.
   pure type(errors_t) function errors(self, program)
      class(barrier_problem_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program
      real(wp) :: values(program%constraints%n)
      integer :: i

      errors%stationarity = stationarity(self, program)/self%cost_size()
      call self%residuals(program, self%point, values)
      if (self%restoring) then
         ! At a minimum of the squared residuals, each is proportional to its multiplier.
         i = program%constraints%n_bounds + 1
         values(i:) = values(i:) + self%elasticity*self%constraint_sizes(i:)**2*self%multipliers(i:)
         associate (c => self%compliances(program))
            errors%feasibility = max(maxval(abs(values)/self%constraint_sizes)/sqrt(self%elasticity), &
                                     sqrt(sum((self%point%defects - c*self%costates)**2/max(c, tiny(c)))))
         end associate
      else
         errors%feasibility = max(maxval(abs(values)/self%constraint_sizes), self%largest_defect(self%point))
      end if
      do i = 1, program%constraints%n_inequalities
         errors%complementarity = errors%complementarity + self%point%slacks(i)*self%multipliers(i)
         errors%centrality = errors%centrality + abs(self%point%slacks(i)*self%multipliers(i) - self%mu)
      end do
      errors%complementarity = errors%complementarity/self%cost_size()
      errors%centrality = errors%centrality/self%cost_size()
   end function errors

   !> How much the Lagrangian could change to first order if every unknown moved by its size.
   !> Copies have no multipliers: their gradients are summed into the entry that they copy.
   pure real(wp) function stationarity(self, program) result(total)
      type(barrier_problem_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program
      real(wp) :: gradient(program%ld, program%nodes)
      integer :: k, before, i, j

      call program%add_gradients(self%cost_weight(), self%multipliers, gradient)
      total = 0
      do k = program%nodes, 1, -1
         before = k - 1
         associate (stage => program%stages(k), sizes => self%scales%w)
            do i = stage%first_free, stage%last_free
               total = total + abs(gradient(program%free(i), k))*sizes(program%variables(program%free(i), k))
            end do
            do i = 1, stage%n_mapped
               ! The costate of a state that has decayed by many orders is so large that its rounding would show.
               total = total + max(abs(gradient(i, k) - self%costates(i, before)) &
                                   - rounding*abs(self%costates(i, before)), 0.0_wp)*sizes(program%variables(i, k))
               !$omp simd
               do j = 1, program%n
                  gradient(j, before) = gradient(j, before) + self%costates(i, before)*program%derivatives(j, i, before)
               end do
            end do
            do i = stage%n_mapped + 1, stage%n_kept
               gradient(i, before) = gradient(i, before) + gradient(i, k)
            end do
         end associate
      end do
   end function stationarity
end module dynowrap_barrier_problem
