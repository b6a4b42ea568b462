!> Whether a minimum looks like the one that was wanted.
module dynowrap_fit_diagnosis
   use dynowrap_fit_objective, only: linearisation_t, objective_t
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: unexplained_share, is_within_noise, looks_wrong, poor_share

   !> Shares of the data's variation that a fit leaves. Below the first it is exact, and its residuals are the
   !> integrator's. Above the second it is poor, unless `sigma` says so; above the third, even then.
   real(wp), parameter :: exact_share = 1e-9_wp, poor_share = 0.2_wp, hopeless_share = 0.9_wp
   real(wp), parameter :: flat_variation = 1e-3_wp  !! Of the data's size; it stands in where they are constant.
   real(wp), parameter :: least_chi_square = 0.5_wp  !! For each measurement. Below, `sigma` is too large to tell.
   !> White noise has a serial correlation within 2/sqrt(count). Long real records are never quite white, and in
   !> short ones that bound would let a wrong curve pass, so it is held within this range.
   real(wp), parameter :: correlation_range(2) = [0.2_wp, 0.3_wp]
contains
   !> The cost, as a share of what a constant for each column would leave.
   pure real(wp) function unexplained_share(objective, local) result(share)
      type(objective_t), intent(in) :: objective
      type(linearisation_t), intent(in) :: local
      real(wp) :: variation, mean
      integer :: i, k

      variation = 0
      do i = 1, size(objective%experiments)
         do k = 1, size(objective%experiments(i)%measured, 1)
            associate (y => objective%experiments(i)%measured(k, :), weights => objective%experiments(i)%weights(k, :))
               mean = sum(weights**2*y)/max(sum(weights**2), tiny(mean))
               variation = variation + objective%loss%total((y - mean)*weights)
            end associate
         end do
      end do
      if (variation == 0) variation = (flat_variation*objective%signal)**2
      share = local%cost/max(variation, tiny(share))
   end function unexplained_share

   !> Whether the user's standard deviations account for the residuals: chi-square within three of its own.
   pure logical function is_within_noise(objective, local)
      type(objective_t), intent(in) :: objective
      type(linearisation_t), intent(in) :: local

      associate (count => real(size(local%residuals), wp), squares => sum(local%residuals**2))
         is_within_noise = objective%has_sigma .and. squares >= least_chi_square*count &
                           .and. squares <= count + 3*sqrt(2*count)
      end associate
   end function is_within_noise

   !> A false minimum leaves much of the data unexplained, or leaves residuals that follow a curve.
   pure logical function looks_wrong(objective, local)
      type(objective_t), intent(in) :: objective
      type(linearisation_t), intent(in) :: local
      real(wp) :: share, white

      looks_wrong = local%status /= status_ok
      if (looks_wrong) return
      share = unexplained_share(objective, local)
      if (share < exact_share .or. (share < hopeless_share .and. is_within_noise(objective, local))) return
      white = min(max(2/sqrt(real(size(local%residuals), wp)), correlation_range(1)), correlation_range(2))
      looks_wrong = share > poor_share .or. neighbours_product(objective, local) > white*sum(local%residuals**2)
   end function looks_wrong

   !> The sum of each residual times the one before it in its column.
   pure real(wp) function neighbours_product(objective, local) result(total)
      type(objective_t), intent(in) :: objective
      type(linearisation_t), intent(in) :: local
      real(wp), allocatable :: series(:)
      integer :: i, k

      total = 0
      do i = 1, size(objective%experiments)
         associate (data => objective%experiments(i), model => local%responses(i)%samples)
            do k = 1, size(data%measured, 1)
               series = pack((model(k, 0, :) - data%measured(k, :))*data%weights(k, :), data%weights(k, :) /= 0)
               total = total + dot_product(series(2:), series(:size(series) - 1))
            end do
         end associate
      end do
   end function neighbours_product
end module dynowrap_fit_diagnosis
