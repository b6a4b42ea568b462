!> Persson's penalty functional P = J + C D, where D is the integral of |f(t, x, u) - x'|^2, as a function of x' and u.
!>
!> x' is sampled at the Gauss points of each cell of a mesh. Gauss's rule is its own adjoint, so the continuous
!> gradient, sampled there, is also the exact gradient of the discrete P. With Simpson's rule the two differ, and a
!> sawtooth in x' can take the discrete P far below the true minimum.
module dynowrap_ipf1
   use dynowrap_fletcher_reeves, only: functional_t
   use dynowrap_kinds, only: wp, is_finite
   use dynowrap_linearisation, only: linearisation_t
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_not_finite
   implicit none (type, external)
   private

   !> Its unknowns are x' as (state, point, cell), then the coefficients of the controls.
   !> The functions take (t, x, u, p); the last two may be absent.
   type, extends(functional_t), public :: penalty_functional_t
      type(linearisation_t) :: dynamics, running_cost, final_cost
      class(monitor_t), pointer :: monitor => null()  !! May be absent.
      real(wp) :: penalty = 1
      real(wp) :: sense = 1                     !! -1 to maximise.
      real(wp), pointer, contiguous :: x0(:) => null(), p(:) => null(), mesh(:) => null()
      !> The rule on [0, 1]; integrals(i, j) is that of the j-th Lagrange polynomial up to the i-th point.
      real(wp), pointer, contiguous :: points(:) => null(), shares(:) => null(), integrals(:, :) => null()
      !> (term, control, point) A control is the sum of basis * coefficients(sources). The last point is tf.
      real(wp), pointer, contiguous :: basis(:, :, :) => null()
      integer, pointer, contiguous :: sources(:, :, :) => null()
      real(wp), pointer, contiguous :: states(:, :) => null()  !! On the mesh, at the latest point.
      real(wp) :: defect = 0                    !! D at the latest point.
   contains
      procedure :: evaluate
   end type penalty_functional_t
contains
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
