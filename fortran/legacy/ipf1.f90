!> Persson's penalty functional P = J + C D, where D is the integral of |f(t, x, u) - x'|^2, as a function of x' and u.
!>
!> x' is sampled at the Gauss points of each cell of a mesh. Gauss's rule is its own adjoint, so the continuous
!> gradient, sampled there, is also the exact gradient of the discrete P. With Simpson's rule the two differ, and a
!> sawtooth in x' can take the discrete P far below the true minimum.
module dynowrap_ipf1
   use dynowrap_collocation, only: gauss_points, gauss_weights, lagrange_weights
   use dynowrap_fletcher_reeves, only: descent_t, fletcher_reeves, functional_t
   use dynowrap_kinds, only: wp, is_finite, not_a_number
   use dynowrap_linearisation, only: linearisation_t
   use dynowrap_memory, only: can_allocate
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_aborted, status_infeasible, status_not_finite, status_time_limit, &
                              status_too_large
   implicit none (type, external)
   private

   integer, parameter :: working_copies = 10  !! Of the unknowns, in the descent and around it.

   !> Persson's sequence of penalties.
   type, public :: schedule_t
      real(wp), allocatable :: penalties(:), tolerances(:)  !! The latter are on the squared gradient.
      logical :: relative = .false.  !! Whether they shrink if both that and P are below 1 at the guess.
      real(wp) :: enough = 0         !! If positive, the defect that ends the sequence, and that it must reach.
   end type schedule_t

   !> Its unknowns are x' as (state, point, cell), then the coefficients of the controls.
   !> The functions take (t, x, u, p); the last two may be absent.
   type, extends(functional_t), public :: penalty_functional_t
      type(linearisation_t) :: dynamics, running_cost, final_cost
      class(monitor_t), pointer :: monitor => null()  !! May be absent.
      real(wp) :: penalty = 1
      real(wp) :: sense = 1                     !! -1 to maximise.
      real(wp), allocatable :: x0(:), p(:), mesh(:)
      !> The rule on [0, 1]; integrals(i, j) is that of the j-th Lagrange polynomial up to the i-th point.
      real(wp), allocatable :: points(:), shares(:), integrals(:, :)
      !> (term, control, point) A control is the sum of basis * coefficients(sources). The last point is tf.
      real(wp), allocatable :: basis(:, :, :)
      integer, allocatable :: sources(:, :, :)
      real(wp), allocatable :: states(:, :)  !! On the mesh, at the latest point.
      real(wp) :: defect = 0                    !! D at the latest point.
   contains
      procedure :: evaluate, set_mesh, times, chords, minimise, follow
   end type penalty_functional_t
contains
   !> The published method: two points in each cell, at each of which every control is free.
   recursive subroutine follow(self, schedule, mesh, states, controls, descent, monitor, history, rounds, status)
      class(penalty_functional_t), intent(inout) :: self
      type(schedule_t), intent(in) :: schedule
      real(wp), intent(in) :: mesh(:)
      real(wp), intent(inout) :: states(:, :), controls(:, :)
      type(descent_t), intent(inout) :: descent
      class(monitor_t), target, intent(inout) :: monitor
      real(wp), intent(out) :: history(:, :)  !! Columns (C, P, D, iterations).
      integer, intent(out) :: rounds, status
      real(wp), allocatable :: unknowns(:)
      type(descent_t) :: first
      real(wp) :: share
      integer :: i, before

      rounds = 0
      allocate (self%p(0))
      call self%set_mesh(mesh, 2, size(controls, 1), 1, status)
      if (status /= status_ok) return
      self%basis = 1
      self%sources(:, :, :size(controls, 2)) = reshape([(i, i=1, size(controls))], [1, shape(controls)])
      allocate (unknowns, source=[self%chords(states), controls])
      self%penalty = schedule%penalties(1)
      share = 1
      if (schedule%relative) then
         call self%minimise(unknowns, first, monitor, status)
         if (status == status_aborted) return
         share = min(1.0_wp, max(first%squared_gradient, abs(first%value)))  ! A good guess has a small gradient too.
      end if
      do while (rounds < size(schedule%penalties))
         rounds = rounds + 1
         self%penalty = schedule%penalties(rounds)
         descent%tolerance = share*schedule%tolerances(rounds)
         before = descent%iterations
         call self%minimise(unknowns, descent, monitor, status)
         history(:, rounds) = [self%penalty, descent%value, self%defect, real(descent%iterations - before, wp)]
         if (status /= status_ok .or. (schedule%enough > 0 .and. self%defect <= schedule%enough)) exit
      end do
      if (status == status_ok .and. schedule%enough > 0 .and. self%defect > schedule%enough) status = status_infeasible
      states = self%states
      controls = reshape(unknowns(size(unknowns) - size(controls) + 1:), shape(controls))
   end subroutine follow

   !> With s points in each cell. The caller then fills in `basis` and `sources`.
   subroutine set_mesh(self, mesh, s, controls, terms, status)
      class(penalty_functional_t), intent(inout) :: self
      real(wp), intent(in) :: mesh(:)
      integer, intent(in) :: s, controls, terms
      integer, intent(out) :: status
      integer :: i, k

      status = status_too_large
      if (.not. can_allocate(real(working_copies*s, wp)*size(mesh)*(size(self%x0) + controls*terms))) return
      status = status_ok
      self%mesh = mesh
      self%points = gauss_points(s)
      self%shares = gauss_weights(s)
      if (allocated(self%states)) deallocate (self%states, self%integrals, self%basis, self%sources)
      allocate (self%states(size(self%x0), size(mesh)), self%integrals(s, s), &
                self%basis(terms, controls, s*(size(mesh) - 1) + 1), source=0.0_wp)
      allocate (self%sources(terms, controls, size(self%basis, 3)), source=1)
      do i = 1, s
         do k = 1, s
            self%integrals(i, :) = self%integrals(i, :) + self%points(i)*self%shares(k) &
                                   *lagrange_weights(self%points, self%points(i)*self%points(k))
         end do
      end do
   end subroutine set_mesh

   !> Of every point of every cell.
   pure function times(self)
      class(penalty_functional_t), intent(in) :: self
      real(wp) :: times(size(self%points)*(size(self%mesh) - 1))
      integer :: k

      times = [(self%mesh(k) + (self%mesh(k + 1) - self%mesh(k))*self%points, k=1, size(self%mesh) - 1)]
   end function times

   !> The x' at each point that joins states on the mesh by straight lines.
   pure function chords(self, states)
      class(penalty_functional_t), intent(in) :: self
      real(wp), intent(in) :: states(:, :)
      real(wp) :: chords(size(states, 1), size(self%points)*(size(self%mesh) - 1))
      integer :: i, k

      do i = 1, size(chords, 2)
         k = (i - 1)/size(self%points) + 1
         chords(:, i) = (states(:, k + 1) - states(:, k))/(self%mesh(k + 1) - self%mesh(k))
      end do
   end function chords

   !> For the present penalty. Afterwards the descent's value, `defect` and `states` belong to the unknowns.
   recursive subroutine minimise(self, unknowns, descent, monitor, ending)
      class(penalty_functional_t), intent(inout) :: self
      real(wp), intent(inout), contiguous :: unknowns(:)
      type(descent_t), intent(inout) :: descent
      class(monitor_t), target, intent(inout) :: monitor
      integer, intent(out) :: ending
      real(wp) :: gradient(size(unknowns))
      integer :: status

      call weigh(self, size(unknowns))
      descent%squared_gradient = not_a_number
      self%monitor => monitor
      call fletcher_reeves(self, unknowns, descent, monitor, ending)
      nullify (self%monitor)
      if (any(ending == [status_ok, status_aborted])) return
      ! The latest evaluation was a trial point. This one must not be cut short by the time limit.
      call self%evaluate(unknowns, descent%value, gradient, status)
      if (status == status_ok) return
      descent%value = not_a_number
      self%defect = not_a_number
      if (ending /= status_time_limit .or. status == status_aborted) ending = status
   end subroutine minimise

   !> The inner product is the integral over time, with a control's coefficients lumped.
   pure subroutine weigh(self, length)
      type(penalty_functional_t), intent(inout) :: self
      integer, intent(in) :: length
      real(wp) :: weight
      integer :: i, k, term

      self%weights = spread(0.0_wp, 1, length)
      associate (n => size(self%x0), s => size(self%points), last => size(self%basis, 3) - 1)
         do i = 1, last
            k = (i - 1)/s + 1
            weight = (self%mesh(k + 1) - self%mesh(k))*self%shares(i - s*(k - 1))
            self%weights(n*(i - 1) + 1:n*i) = weight
            do k = 1, size(self%basis, 2)
               do term = 1, size(self%basis, 1)
                  associate (total => self%weights(n*last + self%sources(term, k, i)))
                     total = total + weight*self%basis(term, k, i)**2
                  end associate
               end do
            end do
         end do
      end associate
   end subroutine weigh

   recursive subroutine evaluate(self, x, value, gradient, status)
      class(penalty_functional_t), intent(inout) :: self
      real(wp), intent(in), contiguous :: x(:)
      real(wp), intent(out) :: value
      real(wp), intent(out), contiguous :: gradient(:)
      integer, intent(out) :: status
      integer :: last

      last = size(self%x0)*size(self%points)*(size(self%mesh) - 1)
      call sweep(self, size(self%x0), size(self%points), size(self%mesh) - 1, x(:last), x(last + 1:), value, &
                 gradient(:last), gradient(last + 1:), status)
      if (status /= status_ok) return
      gradient(last + 1:) = gradient(last + 1:)/self%weights(last + 1:)
      self%violation = sqrt(self%defect)
      if (.not. is_finite(value)) status = status_not_finite
   end subroutine evaluate

   !> Integrate x' forward. Then, backward, the gradient by x'(t) is F_x - 2 C (f - x') plus the integral from t to tf
   !> of the integrand's slope in x.
   recursive subroutine sweep(self, n, s, cells, rates, coefficients, value, by_rates, by_coefficients, status)
      type(penalty_functional_t), intent(inout) :: self
      integer, intent(in) :: n, s, cells
      real(wp), intent(in) :: rates(n, s, cells), coefficients(:)
      real(wp), intent(out) :: value, by_rates(n, s, cells), by_coefficients(:)
      integer, intent(out) :: status
      real(wp), dimension(1 + n + size(self%basis, 2) + size(self%p)) :: inputs, slopes
      real(wp) :: costate(n), gap(n), cost(1), h
      integer :: cell, i, j

      call integrate(self, n, s, cells, rates)
      by_rates = 0
      by_coefficients = 0
      self%defect = 0
      inputs(size(inputs) - size(self%p) + 1:) = self%p
      inputs(:n + 1) = [self%mesh(cells + 1), self%states(:, cells + 1)]
      call read_controls(self, s*cells + 1, coefficients, inputs(n + 2:))
      call self%final_cost%at(inputs, cost, status)
      if (status /= status_ok) return
      value = self%sense*cost(1)
      slopes = 0
      call self%final_cost%pull_back([self%sense], slopes)
      call share_out(self, s*cells + 1, 1.0_wp, slopes(n + 2:), by_coefficients)
      costate = slopes(2:n + 1)
      do cell = cells, 1, -1
         h = self%mesh(cell + 1) - self%mesh(cell)
         do i = 1, s
            by_rates(:, i, cell) = costate
         end do
         do i = 1, s
            inputs(1) = self%mesh(cell) + h*self%points(i)
            inputs(2:n + 1) = self%states(:, cell)
            do j = 1, s
               inputs(2:n + 1) = inputs(2:n + 1) + h*self%integrals(i, j)*rates(:, j, cell)
            end do
            call read_controls(self, s*(cell - 1) + i, coefficients, inputs(n + 2:))
            call self%dynamics%at(inputs, gap, status)
            if (status == status_ok) call self%running_cost%at(inputs, cost, status)
            if (status /= status_ok) return
            gap = gap - rates(:, i, cell)
            value = value + h*self%shares(i)*self%sense*cost(1)
            self%defect = self%defect + h*self%shares(i)*sum(gap**2)
            gap = 2*self%penalty*gap
            slopes = 0
            call self%dynamics%pull_back(gap, slopes)
            call self%running_cost%pull_back([self%sense], slopes)
            call share_out(self, s*(cell - 1) + i, h*self%shares(i), slopes(n + 2:), by_coefficients)
            costate = costate + h*self%shares(i)*slopes(2:n + 1)
            by_rates(:, i, cell) = by_rates(:, i, cell) - gap
            do j = 1, s
               by_rates(:, j, cell) = by_rates(:, j, cell) &
                                      + (h*self%shares(i)*self%integrals(i, j)/self%shares(j))*slopes(2:n + 1)
            end do
         end do
         if (mod(cell, 16) == 1 .and. associated(self%monitor)) call self%monitor%poll(status)
         if (status /= status_ok) return
      end do
      value = value + self%penalty*self%defect
   end subroutine sweep

   subroutine integrate(self, n, s, cells, rates)
      type(penalty_functional_t), intent(inout) :: self
      integer, intent(in) :: n, s, cells
      real(wp), intent(in) :: rates(n, s, cells)
      integer :: cell, k

      self%states(:, 1) = self%x0
      do cell = 1, cells
         do k = 1, n
            self%states(k, cell + 1) = self%states(k, cell) &
                                       + (self%mesh(cell + 1) - self%mesh(cell))*sum(self%shares*rates(k, :, cell))
         end do
      end do
   end subroutine integrate

   pure subroutine read_controls(self, point, coefficients, controls)
      type(penalty_functional_t), intent(in) :: self
      integer, intent(in) :: point
      real(wp), intent(in) :: coefficients(:)
      real(wp), intent(inout) :: controls(:)
      integer :: k, term

      do k = 1, size(self%basis, 2)
         controls(k) = 0
         do term = 1, size(self%basis, 1)
            controls(k) = controls(k) + self%basis(term, k, point)*coefficients(self%sources(term, k, point))
         end do
      end do
   end subroutine read_controls

   !> The transpose of `read_controls`.
   pure subroutine share_out(self, point, weight, by_controls, by_coefficients)
      type(penalty_functional_t), intent(in) :: self
      integer, intent(in) :: point
      real(wp), intent(in) :: weight, by_controls(:)
      real(wp), intent(inout) :: by_coefficients(:)
      integer :: k, term

      do k = 1, size(self%basis, 2)
         do term = 1, size(self%basis, 1)
            associate (total => by_coefficients(self%sources(term, k, point)))
               total = total + weight*self%basis(term, k, point)*by_controls(k)
            end associate
         end do
      end do
   end subroutine share_out
end module dynowrap_ipf1
